"""Every result can be sent to another process, or copied."""

import copy
import pickle

import simulate


def test_every_result_pickles_and_copies(paper):
    quick = {"seed": 0, "precision": 0.2}
    for result in (
        simulate.run(paper, slots=1000, seed=0, percentiles=[50], trace=True),
        simulate.boundary(paper, **quick),
        simulate.validate(paper, **quick),
        simulate.compare(paper, policies=["max-weight"], **quick),
    ):
        for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
            assert (twin.to_dict(), repr(twin)) == (result.to_dict(), repr(result))

"""The parts of a schedule for stored pairs, which `loops/scheduled` runs side by side.

- `tables`: a decision table, which maps the ages of a few links' pairs to a random action.
- `waiting`: a mixture of policies under which at most one pair waits.
- `filling`: rounds that fill the links of one request, swap, and start again.

`plans` checks a schedule and numbers its parts, and `memories` fits them to a shared pool.
`calendar` holds when each next acts, and `on_demand` skips the pairs that one would only drop.
"""

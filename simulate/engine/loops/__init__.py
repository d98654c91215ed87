"""The loops over slots.

- `slots`: links that keep no pairs, under any policy.
- `stored`: links that keep pairs, under a policy that looks at the queues.
- `scheduled`: links that keep pairs, under a static randomised schedule.
- `consulting`: either kind of link, under a user's `Policy`.
"""

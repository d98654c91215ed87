"""The simulation of a switch, slot by slot. Nothing here knows the capacity region.

`setup` prepares a switch and a policy, `replication` runs one sample path, and `loops/slots` holds
the loop over slots, which calls a policy from `policies/`.
"""

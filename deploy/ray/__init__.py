"""Starting, joining and stopping Ray. `session.ray_session` is the one way in for a run.

Ray's own start would contact outside addresses, print, take over signals and leave processes
behind. This package exists to prevent all four. A *host* is Ray's processes on one machine, and the
*head* is the host that the others join.

    session      connects this process to a cluster, private or not, for the length of a block
    cluster      `cluster start`, `join`, `status` and `stop`: hosts that outlive their command
    tasks        runs independent jobs on the cluster of a session
    host         starts and stops one host, through its `supervisor` process
    registry     records the hosts that are left running on this machine
    discovery    decides which cluster an address means
    probe        asks a head about itself before joining it
    preflight    checks the platform, and that all hosts have the same code
    environment  has the settings under which Ray stays inside its cluster

`addresses`, `tokens` and `internals` serve these. Importing `session` or `cluster` loads no Ray,
which reads its settings once, when it is imported.
"""

"""What the nodes send each other in a round of stage 2.

interface       What an exchange must provide, and what it sees. Ours use it just as users' do.
shares          The paper's exchanges: each node runs Algorithm 1, and broadcasts its α or γ.
price           Ours: the AS broadcasts prices, and each MA quotes its latencies.
one_round       `central` and `sums`: the AS finds the optimum alone, and broadcasts it.
proposals       The answers of all rounds and the mix of them that is in force.
lost_children   What a relay puts in its sums for a child that it has lost.
checks          Finds the mistakes of a user's exchange where they are made.
"""

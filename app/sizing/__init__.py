"""`size`: the least network on which every class meets its deadline at every site.

`questions` turns what is asked for (subcarriers, a server's rate or a factor on the devices) into
whole steps, of which a higher one is easier to pass. `evaluation` tests the network of some steps
under one policy, and `bisection` finds the least steps that pass. `search` does that for many
policies, and `answer` puts what it found into words and into the `result`. `size` is the command.
"""

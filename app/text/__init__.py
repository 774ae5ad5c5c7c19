"""Numbers, units, options and messages, as people write and read them.

Going in, `encodings` turns a file's bytes into text, `units` reads quantities such as "64 kbps",
`options` checks a function's arguments, and `user_code` loads a user's own Python. `limits` bounds
them all. Going out, `problems` and `notes` say what is wrong with the input or was assumed of it,
`progress` says how far long work has come, and `formatting` writes quantities and lists.
"""

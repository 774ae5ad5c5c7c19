"""`export`: one aggregator's plan, as a script for a Linux gateway.

`gateway_plan` reads the link's rate and priorities from a result, and refuses a plan that `tc`
cannot express. `marks` says which DSCP stands for which class, and `tc_script` writes the script.
"""

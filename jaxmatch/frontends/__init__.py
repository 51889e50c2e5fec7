"""Front ends: each turns a record or a query into the values that a metric compares.

`base.FrontEnd` is the interface, and `inputs` lists the types of data that a front end can take.
"""

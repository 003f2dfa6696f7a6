"""Residual multilinearisation: min ‖x − t·signals − L‖ over t and a Tucker model L.

A sample is compressed once (`core`), the minima are sought on its small core (`search`), and the
best is finished on the whole sample (`descent`, or `gaps` where cells are missing). All of it is
products and elementwise work, written for one sample and run on a batch under `vmap`.
"""

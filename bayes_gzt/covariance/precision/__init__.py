"""The precision H = I + A'WA of spherical random effects u given the data, without forming it.

The data fall into *leaves*, each of which depends on a few effects, held in its *slots*. So H is
the identity plus one small matrix for each leaf. `nested` and `sparse` are two ways to factor it.
"""

"""The Kalman filter and smoother, for a system whose sites are Gaussian.

A posterior is worked out in *passes* over the steps:

    factor      from the curvatures to a `Factor`, the costly part        backwards in time
    backward    from the slopes to the shocks' linear terms h             backwards
    forward     from h to the mean path                                   forwards
    variance    the variance of each signal                               forwards
    draw        deviations from the mean path                             forwards

Three files give the first four passes, with the same signatures and results. One is chosen to suit
the model (`_ops.program`), and reached through `dispatch.calls`.

- `sparse`: for any system. Read it first: it has the mathematics.
- `scalar`: for a state of one slot.
- `dense`: with BLAS, for a dense transition or many shocks in a step.
- `simulation`: `draw`, for all systems.
"""

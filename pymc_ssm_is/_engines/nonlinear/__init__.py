"""Any smooth model, by the general form.

- `engine`: where it differs from the common engine.
- `soundness`: models that no proposal around a mode can serve.
- `sites`: what leaving an observation out needs of this form.
"""

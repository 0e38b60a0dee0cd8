# Keys and defaults: torchsar.methods.PnpAdmm
defaults:
  - /schema/pnp_admm@_here_

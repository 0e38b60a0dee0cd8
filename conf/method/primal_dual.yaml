# Keys and defaults: torchsar.methods.Pdhg
defaults:
  - /schema/primal_dual@_here_

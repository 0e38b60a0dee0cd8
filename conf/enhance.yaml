# torchsar enhance
defaults:
  - reconstruct
  - override method: learned
  - _self_

model: exact # so that scatterers lie at their true places

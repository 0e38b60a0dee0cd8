# torchsar reconstruct. The keys under /schema take their defaults from the Python code, so that both agree.
defaults:
  - run
  - /schema/reconstruct@_here_
  - method: point
  - grid: auto
  - /schema/subapertures@subapertures
  - /schema/input@input
  - _self_

steps: 100
batch_size: 8 # over all processes together
learning_rate: 0.1 # of the solver's settings, which are learned as logarithms; it falls to zero along a cosine
network_learning_rate: 0.003
loss: null # complex, magnitude, log_power, power, hidden or split_look; null for the one that suits the data
hidden_share: 0.25 # of the pulses, or of an image's spectrum, for the hidden loss
learn: null # names of the solver's settings, such as [weight,p]; null for all
per_iteration: true
prior: method # or network or volume_network, for point, region, hqs, pnp_admm and primal_dual
per_stage: false # a network for each iteration
gradient: unrolled # or checkpoint; implicit needs per_iteration=false and a solve that converges
validate_every: 10 # steps; a checkpoint is written then too
examples: 16 # for validation
crop: 64 # pixels: the side of the random crops of the user's images; null for none
optimizer: adam # or muon, which trains a network's convolutions faster
autocast: false # true runs the networks of each training step in bfloat16; the physics and validation never narrow
simulated_share: 0 # of the training examples that are simulated, when files are given
simulated_weight: 1.0 # a factor on their loss

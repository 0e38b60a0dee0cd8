# Points and edges in 16 layers, from eight passes.
scene: volumes
size: 16 # voxels along x and y
snr: [10, 25] # dB per sample: each example draws its own from this range
missing_pulses: 0.3

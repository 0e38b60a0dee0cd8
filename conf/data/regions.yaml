# Patches that are smooth at baseband, for fused_lasso.
scene: regions
size: 32 # pixels on each side
snr: [10, 25] # dB per sample: each example draws its own from this range
missing_pulses: 0.5

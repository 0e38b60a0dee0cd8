# Random terrain on two dates or in several polarizations, with its true covariance.
scene: channel_terrain
size: 80 # pixels on each side

# Fields, roads, buildings and a coast, as a formed image with pixels of 1 m.
size: 448
band_width: 0.8 # cycles per pixel
band_window: none

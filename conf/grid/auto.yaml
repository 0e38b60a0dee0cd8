# Whatever is null is derived from the data.
shape: null # [rows,columns], or [layers,rows,columns] for a volume
spacing: null # metres: one value, [x,y] or [x,y,z]
center: null # [x,y] or [x,y,z] in metres
volume: false # voxels, with none of the above given

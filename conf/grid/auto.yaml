# Whatever is null is derived from the data.
shape: null # [rows,columns]
spacing: null # metres: one value, or [x,y]
center: null # [x,y] in metres

"""Named axes: cutting a stack into the grey images and volumes that the solver takes. Private."""

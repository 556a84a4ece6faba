"""Maps of fields and plots of fits. Matplotlib and cartopy load with the first plot."""

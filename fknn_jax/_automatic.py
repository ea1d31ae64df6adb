def ensemble_for(a, b):
    pass

def natural_names(spec):
    return [parameter.natural for parameter in spec.parameters]

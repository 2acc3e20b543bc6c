"""From a ``Fit`` and some people to means, centiles and their gradients."""

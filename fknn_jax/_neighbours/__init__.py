"""From curves to neighbours' votes. Nothing here knows of the logit."""

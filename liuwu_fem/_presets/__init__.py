"""Ready-made models, each written in the language of fields and terms."""

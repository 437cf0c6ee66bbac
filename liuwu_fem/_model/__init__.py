"""The language of models: fields, terms and conditions, with no mesh."""

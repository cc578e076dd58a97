"""The draw of every curve's label, and the sufficient statistics that follow from the labels."""

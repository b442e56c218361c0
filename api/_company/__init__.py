"""One figure for a company: results in other units, under treaties, and added up."""

"""BAREB: repulsive biclustering of patients and tooth sites."""

"""The quality report: the tests of Freudenthaler et al. (2018) and of the iodine filter."""

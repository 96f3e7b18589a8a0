"""The files of the instruments beside an HSRL, and of what is retrieved from them."""

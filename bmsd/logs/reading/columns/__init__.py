"""Works out what each column of a measurement log holds, in which unit and with which sign."""

"""Files of named arrays or of XML, whatever those mean. Formats are built on them."""

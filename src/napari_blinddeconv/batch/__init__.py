"""From files to saved results, one after the other. The command and the Batch widget both run this."""

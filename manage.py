#!/usr/bin/env python
from realscene_site.cli import main

if __name__ == "__main__":
    main()

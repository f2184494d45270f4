from bmsd.cli import main

raise SystemExit(main())

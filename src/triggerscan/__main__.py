from triggerscan.cli import main

main()

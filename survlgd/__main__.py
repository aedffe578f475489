from survlgd.cli import main

main()

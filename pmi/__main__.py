from pmi.cli._main import main

main()

from streamcoder.cli import main

main()

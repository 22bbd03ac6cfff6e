from podstep_builder.cli import main

main()

from rvgal.cli import main

main(prog_name="rvgal")

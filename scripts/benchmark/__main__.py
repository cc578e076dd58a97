import multiprocessing

from scripts.benchmark.command import main

if __name__ == "__main__":
    # The contenders' processes fork from one that has made the slow imports.
    multiprocessing.set_forkserver_preload(["scripts.benchmark.planted.contenders"])
    main()

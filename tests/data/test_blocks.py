import threading

from jaxfusion.data.blocks import read_ahead


def test_an_abandoned_loop_does_not_wait_for_its_read():
    begun, released, ended = (threading.Event() for _ in range(3))

    def read(item):
        if item:
            begun.set()
            released.wait(10)
            ended.set()
        return item

    loop = read_ahead(read, range(3))
    assert next(loop) == 0
    assert begun.wait(10)
    loop.close()
    assert not ended.is_set()
    released.set()

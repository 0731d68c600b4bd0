"""A WSGI service whose work is waiting, as for a database. It knows nothing of Sluice."""
import time


def site(name, speed, slow_from, slow_to, slow_factor):
    def serve(environ, start_response):
        _, due, work = environ["HTTP_X_RIG"].split()
        factor = slow_factor if slow_from <= float(due) < slow_to else 1
        time.sleep(float(work) * factor / speed)
        start_response("200 OK", [("Content-Length", str(len(name)))])
        return [name.encode()]

    return serve

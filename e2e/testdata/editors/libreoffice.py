"""Driver for LibreOffice Writer; editors_test.go describes the exchange."""

import os
import subprocess
import sys
import time

import uno
import unohelper
from com.sun.star.beans import PropertyValue
from com.sun.star.connection import NoConnectException
from com.sun.star.lang import DisposedException
from com.sun.star.task import XInteractionHandler


class Dialogs(unohelper.Base, XInteractionHandler):
    """Collects what would be dialogs, and cancels them."""

    def __init__(self):
        self.shown = []

    def handle(self, interaction):
        self.shown.append(type(interaction.getRequest()).__name__)
        for choice in interaction.getContinuations():
            if "XInteractionAbort" in str(choice):
                choice.select()


def start():
    channel = f"pipe,name=davfs{os.getpid()};urp;"
    office = subprocess.Popen(["soffice", "--headless", "--norestore", "--accept=" + channel], stdin=subprocess.DEVNULL)
    local = uno.getComponentContext()
    resolver = local.ServiceManager.createInstance("com.sun.star.bridge.UnoUrlResolver")
    while office.poll() is None:
        try:
            remote = resolver.resolve(f"uno:{channel}StarOffice.ComponentContext")
            return office, remote.ServiceManager.createInstanceWithContext("com.sun.star.frame.Desktop", remote)
        except NoConnectException:
            time.sleep(0.2)
    sys.exit("soffice exited")


def main():
    office, desktop = start()
    dialogs = Dialogs()
    handler = PropertyValue(Name="InteractionHandler", Value=dialogs)
    options = (PropertyValue(Name="Hidden", Value=True), handler)
    document = desktop.loadComponentFromURL(uno.systemPathToFileUrl(os.path.abspath(sys.argv[1])), "_blank", 0, options)
    print("READY", flush=True)
    for line in sys.stdin:
        if line == "quit\n":
            break
        try:
            if document is not None:
                with open(line.strip(), encoding="ascii") as addition:
                    document.Text.insertString(document.Text.End, addition.read().replace("\n", "\r"), False)
                document.storeSelf((handler,))
        except Exception as failure:
            dialogs.shown.append(f"{type(failure).__name__} {failure}")
        print("RESULT", "; ".join(dialogs.shown), flush=True)
    if document is not None:
        document.close(True)
    try:
        desktop.terminate()
    except DisposedException:
        pass  # it may exit before it answers
    office.wait()


main()

from jaxtrans._front.cli import entry

entry()

#!/bin/sh
# Print the path of a working Python of the given version (such as 3.10), or say how to get one.
version=$1
pyenv_root=$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")

# pyenv puts a shim on the PATH even for a version that is not selected, so try each one.
for python in "$(command -v "python$version")" "$pyenv_root/versions/$version".*/bin/python; do
    if "$python" -c "" 2>/dev/null; then
        echo "$python"
        exit 0
    fi
done
echo "There is no python$version on the PATH or in pyenv." \
    "Install it (for example: pyenv install $version) and try again." >&2
exit 2

#!/usr/bin/env bash
# The job that submit.sh starts after the array.
exec "$2" report "$1/shards" --out "$1/report"

# The public histories keep their own licences, so they live outside the repository.
histories=${MISRULE_HISTORIES:-../shared/histories}
if [ -f "$histories/manifest.tsv" ]; then
    MISRULE_HISTORIES=$histories cargo test --test binary corpus -- --ignored
else
    echo "skipped: no manifest.tsv in $histories; set MISRULE_HISTORIES"
fi

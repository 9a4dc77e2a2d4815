# What every script in this folder starts with. It parts the arguments into `options` for hpcocp, and other `words`.

source "$jobs/site.sh" || exit 2

# The ranks leave together. Once one has gone, srun gives the others so many seconds, or a dead rank would hang the job.
export SLURM_WAIT=${SLURM_WAIT:-20}

refuse() {
  echo "$1" >&2
  exit 2
}

# For a key that the script sets itself.
refuse_setting() {
  for option in ${options[@]+"${options[@]}"}; do
    [[ ${option// /} != --set="$1"=* ]] || refuse "This job varies $1, so --set cannot give it too."
  done
}

words=() options=()
while [ $# -gt 0 ]; do
  case $1 in
    --set | --progress)
      [ $# -gt 1 ] || refuse "$1 needs a value."
      options+=("$1=$2")
      shift
      ;;
    --set=* | --progress=*) options+=("$1") ;;
    --resume) ;; # a solve always does
    --*) refuse "The job takes --set and --progress, not $1." ;;
    *) words+=("$1") ;;
  esac
  shift
done

# Reconstructs each sample, and holds it to its limits. `make samples` in the folder above runs this.
TRACKRECO ?= trackreco
OUT ?= ../build/samples
DETECTORS := alice cbm hades hps telescope trasgo trek

# How each was simulated, with --seed 1, and how it is reconstructed. telescope.root holds every stage.
#   alice --preset pp -n 5          cbm --preset minbias -n 12     hades --preset central -n 4
#   hps --preset aprime -n 50       trasgo --preset cosmics -n 800 trek --preset kaons -n 3000
ALL := --stages find,fit,vertex,decay
alice := --stages find,fit,vertex
cbm := $(ALL) -d 'K0S -> pi+ pi-'
hades := --set fit.method=daf
hps := $(ALL) -d 'X[100 MeV] -> e+ e-'
telescope := $(ALL) -d 'K0S -> pi+ pi-'
trek := --set particle=mu

.PHONY: all $(DETECTORS)
all: $(DETECTORS)

$(DETECTORS):
	@mkdir -p $(OUT)
	$(TRACKRECO) run $@.root $($@) -q | $(TRACKRECO) evaluate --expect $@.limits.yaml \
	  --junit $(OUT)/$@.xml > $(OUT)/$@.txt

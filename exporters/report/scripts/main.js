import { startControls } from "controls.js";
import { startConvergence } from "convergence.js";
import { startHistograms } from "histograms.js";
import { structureSwitches } from "legends.js";
import { startReadout } from "readout.js";
import { startSpotMaps } from "spots.js";
import { startViewer } from "viewer.js";

document.querySelectorAll(".structures").forEach(structureSwitches);
startControls();
startReadout();
startViewer();
startHistograms();
startConvergence();
await startSpotMaps();
document.body.dataset.ready = "true";

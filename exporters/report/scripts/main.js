import { startControls } from "controls.js";
import { startConvergence } from "convergence.js";
import { loadCourses } from "course.js";
import { loadCt } from "ct.js";
import { startHistograms } from "histograms.js";
import { structureSwitches } from "legends.js";
import { startReadout } from "readout.js";
import { loadShapes } from "shapes.js";
import { startSpotMaps } from "spots.js";
import { startViewer } from "viewer.js";

document.querySelectorAll(".structures").forEach(structureSwitches);
startControls();
startHistograms();
startConvergence();
await Promise.all([loadCt(), loadCourses(), loadShapes(), startSpotMaps()]);
startReadout();
startViewer();
document.body.dataset.ready = "true";

// What viewer_data.py put into the page. Every triple is x, y, z in DICOM patient coordinates.

export const data = JSON.parse(document.getElementById("data").textContent);
export const isComparison = data.arms.length > 1;
export const structureNamed = new Map(data.structures.map((structure) => [structure.name, structure]));

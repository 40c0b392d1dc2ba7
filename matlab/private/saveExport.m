function saveExport(file, ct, cst, stf, pln, dij)
% What multi-impt reads of a workspace. Objects are made plain, as only MATLAB can read them back.

    machine = plainMachine(pln);
    pln = plainPlan(pln, ct, dij);
    unused = {'radDepthCubes', 'multScen', 'bioModel', 'bioParam', 'mSqrtBetaDose'};
    if isfield(pln, 'bioModel') && ~strcmp(pln.bioModel.model, 'none')
        unused{end + 1} = 'mAlphaDose';  % otherwise the only sign of a variable RBE
    end
    dij = rmfield(dij, intersect(fieldnames(dij), unused));
    for row = 1:size(cst, 1) * (size(cst, 2) >= 6)
        cst{row, 6} = plainObjectives(cst{row, 6});
    end

    about = whos('dij');
    version = '-v7';
    if about.bytes >= 2^31 && isOctave()
        error('multiImpt:tooLarge', ...
              'Octave cannot save a dij above 2 GB. Save one file for each plan and run multi-impt on those.');
    elseif about.bytes >= 2^31
        version = '-v7.3';
    end
    save(file, 'ct', 'cst', 'stf', 'pln', 'dij', 'machine', version);
end

function plain = plainPlan(pln, ct, dij)
    plain = picked(pln, {'radiationMode', 'numOfFractions', 'prescribedDose', 'bioOptimization'});
    if isfield(pln, 'propOpt')
        plain.propOpt = picked(pln.propOpt, {'bioOptimization'});
    end
    for source = {pln, dij}  % what dij says of itself comes last, and so holds
        for model = struct2cell(picked(source{1}, {'bioParam', 'bioModel'})).'
            if ischar(model{1})
                plain.bioModel = struct('model', model{1});
            elseif isfield(picked(model{1}, {'model'}), 'model')
                plain.bioModel = picked(model{1}, {'model', 'RBE'});
            end
        end
        if isfield(source{1}, 'multScen')
            plain.multScen = plainScenarios(source{1}.multScen, ct);
        end
    end
end

function model = plainScenarios(model, ct)
    % A name stands for matRad's default errors. Random ones cannot be drawn a second time.
    isNamed = ischar(model) && any(strcmp(model, {'wcScen', 'impScen'}));
    isOutlined = isstruct(model) && isfield(model, 'model') && ~isfield(model, 'linearMask') ...
                 && ~strcmp(model.model, 'rndScen');
    if (isNamed || isOutlined) && exist('matRad_ScenarioModel', 'file')
        model = matRad_ScenarioModel.create(model, ct);
    end
    if ~ischar(model)
        model = picked(model, {'name', 'shortName', 'model', 'linearMask', 'scenForProb', ...
                               'isoShift', 'absRangeShift', 'relRangeShift'});
    end
end

function machine = plainMachine(pln)
    % The spot sizes and the nozzle, where matRad has the machine's file.
    machine = struct();
    try
        whole = matRad_loadMachine(pln);
        machine.meta = picked(whole.meta, {'machine', 'BAMStoIsoDist'});
        machine.data = arrayfun(@(layer) picked(layer, {'energy', 'initFocus'}), whole.data);
    catch
    end
end

function value = plainObjectives(value)
    if iscell(value)
        value = cellfun(@plainObjectives, value, 'UniformOutput', false);
    elseif isobject(value)
        name = class(value);
        value = picked(value, {'parameters', 'penalty', 'robustness', 'quantity'});
        value.className = name;
    end
end

function record = picked(source, names)
    % Those of the named fields or properties that a struct or an object has.
    record = struct();
    for name = names
        if isfield(source, name{1}) || (isobject(source) && isprop(source, name{1}))
            record.(name{1}) = source.(name{1});
        end
    end
end
